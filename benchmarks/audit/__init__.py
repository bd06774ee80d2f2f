"""An audit of statuses and error bars: random fits, each judged by an independent polish in float64."""
