"""The pipeline that certifies a load case, with its set-ups and the paper's estimators."""
