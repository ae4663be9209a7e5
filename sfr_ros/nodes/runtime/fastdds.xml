<?xml version="1.0" encoding="UTF-8"?>
<!-- The shared memory that a node sends from is enlarged. fastdds.py gives the reason. -->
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
  <!-- A reply waits this long for DDS to find its client. After the default 0.1 s it is dropped. -->
  <data_writer profile_name="service">
    <qos><reliability><max_blocking_time><sec>3</sec></max_blocking_time></reliability></qos>
  </data_writer>
</profiles>
