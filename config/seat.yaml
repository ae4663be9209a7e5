# A seat in a living room, with a head that moves and a tracker. Rehearse it:
#   sfr simulate seat.yaml -o rehearsal
/**:
  ros__parameters:
    rig_version: 1
    geometry:
      microphones: [-0.12, 0.06, 0.05,  -0.12, 0.06, -0.05,  -0.12, -0.06, 0.05,  -0.12, -0.06, -0.05,
                    -0.05, 0.14, 0.05,  -0.05, 0.14, -0.05,  -0.05, -0.14, 0.05,  -0.05, -0.14, -0.05]
      targets: [0.0, 0.0875, 0.0,  0.0, -0.0875, 0.0]
      loudspeakers: [-0.14, 0.17, 0.0,  -0.14, -0.17, 0.0]
      body: head
      motion: [0.05, 45.0]
    upstream_channels: [8, 9, 10]
    paths: paths.npz
    window: 20
    block_size: 128
    control:
      broadband: true
      window: 512
    source:
      type: simulation
    simulation:
      field: room
      signal: machine
      level: 70.0
      room: [5.0, 4.0, 2.6]
      rt60: 0.4
      source: [3.6, 2.9, 0.9,  3.9, 2.7, 1.1,  3.7, 2.6, 0.7]
      snr_db: 30.0
      head: head_movement.csv
