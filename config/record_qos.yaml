# For ros2 bag record and play: --qos-profile-overrides-path. The default depth of 10 loses frames.
# Under a namespace, copy this file and put the namespace before each topic.
/mic_frames:
  history: keep_last
  depth: 512
  reliability: reliable
  durability: volatile
/pressure:
  history: keep_last
  depth: 512
  reliability: reliable
  durability: volatile
/true_pressure:
  history: keep_last
  depth: 512
  reliability: reliable
  durability: volatile
