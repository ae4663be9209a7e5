# A robot's head, whose geometry comes from its URDF through tf. Start it:
#   ros2 launch sfr_ros urdf_head.launch.py
# For a real head, set source.type to device.
/**:
  ros__parameters:
    rig_version: 1
    frame_id: head
    microphone_frames: [microphone_0, microphone_1, microphone_2,
                        microphone_3, microphone_4, microphone_5]
    target_frames: [left_ear, right_ear]
    source:
      type: simulation
