"""What is read from the data before a reconstruction: noise, coils, sensitivities, density and timing."""
