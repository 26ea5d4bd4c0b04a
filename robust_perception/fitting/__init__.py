"""`fit`: from rows of measurements and a method's name to a judged estimate."""
