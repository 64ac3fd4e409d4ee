"""The problems on single cells and on vertex stars, whose solutions are the admissible stress."""
