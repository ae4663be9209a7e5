# A seat with a wing beside each ear, in a living room, for a head that moves. Rehearse it:
#   sfr simulate seat.yaml -o rehearsal
# The microphones and the loudspeakers are where this command puts them:
#   sfr place seat.yaml --microphones 12 --among seat_microphone_places.csv \
#     --loudspeakers 2 --loudspeakers-among seat_loudspeaker_places.csv -o my_seat.yaml
"/**":
  ros__parameters:
    rig_version: 1
    geometry:
      microphones: [-0.145, 0.0, 0.0,
                    -0.1192, -0.0918, -0.02,
                    -0.1064, 0.1075, -0.04,
                    -0.0412, 0.14, 0.04,
                    -0.021, 0.14, -0.06,
                    -0.0008, -0.14, -0.04,
                    -0.0008, -0.14, 0.04,
                    -0.0008, 0.14, 0.02,
                    0.0194, 0.14, -0.02,
                    0.0396, -0.14, 0.02,
                    0.0396, 0.14, 0.04,
                    0.08, -0.14, 0.0]
      targets: [0.0, 0.0875, 0.0,
                0.0, -0.0875, 0.0]
      loudspeakers: [-0.0394, -0.18, 0.0,
                     -0.0394, 0.18, 0.0]
      body: "head"
      motion: [0.05, 45.0]
    upstream_channels: [12, 13, 14]
    paths: "paths.npz"
    band: [70.0, 2500.0]
    window: 20
    block_size: 128
    control:
      broadband: true
      window: 1024
    source:
      type: "simulation"
    simulation:
      field: "room"
      signal: "machine"
      level: 70.0
      room: [5.0, 4.0, 2.6]
      rt60: 0.4
      source: [3.6, 2.9, 0.9, 3.9, 2.7, 1.1, 3.7, 2.6, 0.7]
      snr_db: 30.0
      head: "head_movement.csv"
