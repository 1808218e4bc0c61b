"""The loop on a real console, which plays one Pulseq file at a time through the user's command."""
