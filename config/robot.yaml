# 8 microphones on a robot's spherical head, and the sound that would be there without it.
# They are where this command puts them:
#   sfr place robot.yaml --microphones 8 --among robot_microphone_places.csv -o my_robot.yaml
"/**":
  ros__parameters:
    rig_version: 1
    geometry:
      targets: "disc(radius=0.08, spacing=0.02)"
      body: "rigid_sphere(radius=0.0875, center=[0, 0, 0])"
      microphones: [-0.0109, -0.0211, 0.0842,
                    0.0589, 0.025, 0.0597,
                    -0.0814, -0.005, 0.0317,
                    -0.0236, 0.0814, 0.0217,
                    -0.0235, -0.0834, -0.012,
                    0.0592, -0.0604, -0.0225,
                    0.0551, 0.0503, -0.0457,
                    -0.0688, 0.0153, -0.0518]
    incident: true
    window: 20
    source:
      type: "simulation"
