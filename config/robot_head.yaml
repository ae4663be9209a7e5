# 16 microphones on a robot's spherical head, and the sound that would be there without it.
/**:
  ros__parameters:
    rig_version: 1
    geometry:
      microphones: sphere(16, radius=0.0875)
      targets: disc(radius=0.08, spacing=0.02)
      body: rigid_sphere(radius=0.0875, center=[0, 0, 0])
    incident: true
    window: 20
    source:
      type: simulation
