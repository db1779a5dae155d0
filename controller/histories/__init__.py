"""Users' own records of who asked for what: `tables` (CSV and TSV) and `logs`, which `loading` tells apart."""
