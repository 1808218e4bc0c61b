"""What is read from the data before a reconstruction: sensitivities, phases and the field of view."""
