"""What is there for the sake of the compiler and the hardware."""
