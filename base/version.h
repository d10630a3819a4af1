// Which build this is.
#pragma once

extern const char shed_version[];
extern const char shed_commit[];
extern const char shed_build_date[];
