"""Each kind of problem, laid out on a space group as the same terms."""
