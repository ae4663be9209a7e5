# The headrest, and a machine 2 m away in the simulated room with a microphone near it.
# First measure the paths:
#   sfr paths broadband.yaml -o paths.npz
/**:
  ros__parameters:
    rig_version: 1
    geometry:
      microphones: [-0.12, 0.06, 0.05,  -0.12, 0.06, -0.05,  -0.12, -0.06, 0.05,  -0.12, -0.06, -0.05,
                    -0.05, 0.14, 0.05,  -0.05, 0.14, -0.05,  -0.05, -0.14, 0.05,  -0.05, -0.14, -0.05]
      targets: [0.0, 0.0875, 0.0,  0.0, -0.0875, 0.0]
      loudspeakers: [-0.14, 0.17, 0.0,  -0.14, -0.17, 0.0]
      body: head
    upstream_channels: [8]
    paths: paths.npz
    window: 20
    block_size: 128
    control:
      broadband: true
      window: 0
    source:
      type: simulation
    simulation:
      field: room
      signal: machine
      level: 70.0
      snr_db: 30.0
