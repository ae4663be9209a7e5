# A headrest: 8 microphones behind a head that faces +x, whose ears are the targets.
/**:
  ros__parameters:
    rig_version: 1
    geometry:
      microphones: [-0.12, 0.06, 0.05,  -0.12, 0.06, -0.05,  -0.12, -0.06, 0.05,  -0.12, -0.06, -0.05,
                    -0.05, 0.14, 0.05,  -0.05, 0.14, -0.05,  -0.05, -0.14, 0.05,  -0.05, -0.14, -0.05]
      targets: [0.0, 0.0875, 0.0,  0.0, -0.0875, 0.0]
      body: head
    window: 20
    source:
      type: simulation
