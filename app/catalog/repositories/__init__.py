"""Read and write the tables other than studies, series and instances: a module for each subject.

Start at `base`, which has the class that most of them use.
"""
