"""From a recording to knowledge of the rig and the sound."""
