"""The DataModules: a pair of measures, files, the toy, digits and the benchmark."""
