"""The two detection methods: plain arrays in, a named result out."""
