# The headrest with two loudspeakers, and a fan in the simulated room. First measure the paths:
#   sfr paths anc.yaml -o paths.npz
/**:
  ros__parameters:
    rig_version: 1
    geometry:
      microphones: [-0.12, 0.06, 0.05,  -0.12, 0.06, -0.05,  -0.12, -0.06, 0.05,  -0.12, -0.06, -0.05,
                    -0.05, 0.14, 0.05,  -0.05, 0.14, -0.05,  -0.05, -0.14, 0.05,  -0.05, -0.14, -0.05]
      targets: [0.0, 0.0875, 0.0,  0.0, -0.0875, 0.0]
      loudspeakers: [-0.14, 0.17, 0.0,  -0.14, -0.17, 0.0]
      body: head
    paths: paths.npz
    window: 20
    source:
      type: simulation
    block_size: 64
    simulation:
      field: room
      signal: fan
