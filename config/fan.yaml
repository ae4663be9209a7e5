# A fan in the paper's room, learned while it runs and predicted 32 samples (4 ms) ahead.
/**:
  ros__parameters:
    rig_version: 1
    geometry:
      microphones: circle(8, radius=0.1)
      targets: disc(radius=0.05, spacing=0.01)
    window: 128
    horizon: 32
    adapt: true
    source:
      type: simulation
    simulation:
      field: room
      signal: fan
