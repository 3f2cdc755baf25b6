"""Student-t noise, as normal noise whose variance is drawn anew at each step."""
