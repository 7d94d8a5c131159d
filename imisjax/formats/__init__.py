"""Published formats, translated onto `ODEModel`. A formula is data here, and is never run as code."""
