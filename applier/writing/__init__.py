"""From mapped documents to statements, in one transaction of the target."""
