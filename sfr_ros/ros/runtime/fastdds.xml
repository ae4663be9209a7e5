<?xml version="1.0" encoding="UTF-8"?>
<!-- Only enlarges the shared memory that a node sends from. fastdds.py gives the reason. -->
<profiles xmlns="http://www.eprosima.com/XMLSchemas/fastRTPS_Profiles">
  <transport_descriptors>
    <transport_descriptor>
      <transport_id>sfr_ros_shared_memory</transport_id>
      <type>SHM</type>
      <segment_size>34000000</segment_size>
    </transport_descriptor>
  </transport_descriptors>
  <participant profile_name="sfr_ros" is_default_profile="true">
    <rtps>
      <userTransports>
        <transport_id>sfr_ros_shared_memory</transport_id>
      </userTransports>
    </rtps>
  </participant>
</profiles>
