/**:
  ros__parameters:
    rig_version: 1
    geometry:
      microphones: circle(3, radius=0.1)
      targets: [0.02, 0.01, 0.0]
    window: 2
    band: [490.0, 510.0]
    gains: gains.txt
    scene: scene.npz
