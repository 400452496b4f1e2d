//! Bodies and joints in the plane, as plain data. It knows no engine and no ECS.

pub(crate) mod blueprint;
pub(crate) mod layout;
pub(crate) mod plane;
pub(crate) mod skeleton;
pub(crate) mod twin;
