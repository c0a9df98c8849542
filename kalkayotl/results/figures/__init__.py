"""The figures of `kalkayotl.plots`. Importing any module here imports Matplotlib."""
