"""From trained networks to bundles. The only installed code that imports torch."""
