def doubts(f): return []
