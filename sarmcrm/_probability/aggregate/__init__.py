"""The law of the total of one policy or of a book, by FFT."""
