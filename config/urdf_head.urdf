<?xml version="1.0"?>
<!-- A robot's head with six microphones round its crown, and a point beside each of its ears. -->
<robot name="robot_head">
  <link name="head"/>

  <link name="microphone_0"/>
  <joint name="microphone_0_mount" type="fixed">
    <parent link="head"/>
    <child link="microphone_0"/>
    <origin xyz="0.07 0 0.03"/>
  </joint>

  <link name="microphone_1"/>
  <joint name="microphone_1_mount" type="fixed">
    <parent link="head"/>
    <child link="microphone_1"/>
    <origin xyz="0.035 0.06 0"/>
  </joint>

  <link name="microphone_2"/>
  <joint name="microphone_2_mount" type="fixed">
    <parent link="head"/>
    <child link="microphone_2"/>
    <origin xyz="-0.035 0.06 0.03"/>
  </joint>

  <link name="microphone_3"/>
  <joint name="microphone_3_mount" type="fixed">
    <parent link="head"/>
    <child link="microphone_3"/>
    <origin xyz="-0.07 0 0"/>
  </joint>

  <link name="microphone_4"/>
  <joint name="microphone_4_mount" type="fixed">
    <parent link="head"/>
    <child link="microphone_4"/>
    <origin xyz="-0.035 -0.06 0.03"/>
  </joint>

  <link name="microphone_5"/>
  <joint name="microphone_5_mount" type="fixed">
    <parent link="head"/>
    <child link="microphone_5"/>
    <origin xyz="0.035 -0.06 0"/>
  </joint>

  <link name="left_ear"/>
  <joint name="left_ear_mount" type="fixed">
    <parent link="head"/>
    <child link="left_ear"/>
    <origin xyz="0 0.08 0"/>
  </joint>

  <link name="right_ear"/>
  <joint name="right_ear_mount" type="fixed">
    <parent link="head"/>
    <child link="right_ear"/>
    <origin xyz="0 -0.08 0"/>
  </joint>
</robot>
