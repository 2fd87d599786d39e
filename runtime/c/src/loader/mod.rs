//! The model as a shared object: packing it into a program, loading it, and watching its imports and its globals.

#[allow(unsafe_code)]
pub(crate) mod globals;
pub(crate) mod imports;
#[allow(unsafe_code)]
pub(crate) mod library;
pub(crate) mod package;
