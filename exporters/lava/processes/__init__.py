"""Our Lava Processes.

Lava's compiler executes every file in this folder when it looks for ProcessModels, so they use
absolute imports and do nothing but define classes.
"""
