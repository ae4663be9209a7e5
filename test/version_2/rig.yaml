/**:
  ros__parameters:
    rig_version: 1
    geometry:
      microphones: circle(3, radius=0.15)
      targets: [0.0, 0.08, 0.0,  0.0, -0.08, 0.0]
      loudspeakers: [0.0, 0.0, 0.3]
      body: head
    sample_rate: 2000
    band: [70.0, 500.0]
    window: 3
    scene: scene.npz
    paths: paths.npz
