"""What is asked and what is answered: the measurement, how it was sensed, its noise, and the estimate."""
