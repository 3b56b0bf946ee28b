"""The types that results are made of.

Users pickle these, and a pickle names the module and the attributes of each class. So the classes
here keep their names and places, and hold only plain data and the user's own components.
"""
