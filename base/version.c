#include "base/version.h"

const char shed_version[] = SHED_VERSION;
const char shed_commit[] = SHED_COMMIT;
const char shed_build_date[] = SHED_BUILD_DATE;
