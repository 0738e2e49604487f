"""What keeps a model physical where its data say nothing: anchors, and a hunt for holes.

Each is a penalty that is zero within wide limits, and whose pull is bounded outside them. All are
scaled by the loss on the data, so they give way to the data at any level of accuracy.
"""
