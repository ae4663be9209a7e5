# The paper's ring of 8 microphones and disc of 81 targets, in a simulated diffuse field.
/**:
  ros__parameters:
    rig_version: 1
    geometry:
      microphones: circle(8, radius=0.1)
      targets: disc(radius=0.05, spacing=0.01)
    sample_rate: 8000
    window: 10
    band: [70.0, 1000.0]
    spectrum: flat
    snr_db: 20.0
    source:
      type: simulation
