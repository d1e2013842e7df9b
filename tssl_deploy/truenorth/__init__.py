"""Networks that are trained in TrueNorth's arithmetic, with connections that fit its cores."""
