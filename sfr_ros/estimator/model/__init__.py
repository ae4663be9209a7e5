"""What sound is like: its propagation, its spectrum, and the covariance that follows."""
