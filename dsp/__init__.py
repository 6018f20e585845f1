"""Arrays in, arrays out: chirps, codes, frames, the channel, the receiver and theory."""
