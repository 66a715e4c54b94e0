"""Run the members of a batch side by side, as suits an accelerator.

The batch is the last axis of every array, and a member's position along that axis is its lane.
"""
