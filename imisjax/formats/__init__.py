"""Published formats, translated onto `ODEModel`. A formula is data, never run as code."""
