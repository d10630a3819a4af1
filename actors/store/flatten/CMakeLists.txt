shed_room(shed_flatten shed_confine shed_tar)
shed_program(shed-flatten shed_flatten)
