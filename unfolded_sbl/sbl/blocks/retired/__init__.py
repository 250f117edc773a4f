"""The architectures that model files of earlier releases name."""
