"""y(s, t) = Xβ + level(s) + slope(s) t + departure(s, t) + noise, after Yuan (2011, chapter 7)."""
