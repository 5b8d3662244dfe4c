"""How far an unmeasured cause could move an indirect effect."""
