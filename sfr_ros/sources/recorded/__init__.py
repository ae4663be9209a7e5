"""Audio that was recorded, or that another driver publishes: files, bags and messages."""
