//! Argon2 in memory from the system's allocator, which takes it back at once. The global one would keep it while idle.

use std::alloc::System;

use allocator_api2::vec::Vec;
use argon2::password_hash::phc::{Output, ParamsString, PasswordHash, Salt};
use argon2::password_hash::{CustomizedPasswordHasher, Error, Result};
use argon2::{Algorithm, Argon2, Block, Params, Version};

/// `PasswordVerifier` comes with the trait below.
pub(super) struct Argon;

impl CustomizedPasswordHasher<PasswordHash> for Argon {
    type Params = Params;

    fn hash_password_customized(
        &self,
        password: &[u8],
        salt: &[u8],
        algorithm: Option<&str>,
        version: Option<u32>,
        cost: Params,
    ) -> Result<PasswordHash> {
        let algorithm = algorithm.map_or(Ok(Algorithm::Argon2id), Algorithm::try_from)?;
        let version = version.map_or(Ok(Version::V0x13), Version::try_from)?;
        let params = ParamsString::try_from(&cost)?;
        let mut output = vec![0; cost.output_len().unwrap_or(Params::DEFAULT_OUTPUT_LEN)];
        let mut memory = Vec::new_in(System);
        memory.try_reserve_exact(cost.block_count()).map_err(|_| Error::OutOfMemory)?;
        memory.resize(cost.block_count(), Block::new());
        Argon2::new(algorithm, version, cost).hash_password_into_with_memory(
            password,
            salt,
            &mut output,
            &mut *memory,
        )?;
        let salt = Some(Salt::new(salt)?);
        let hash = Some(Output::new(&output)?);
        Ok(PasswordHash { algorithm: algorithm.ident(), version: Some(version.into()), params, salt, hash })
    }
}

#[cfg(test)]
mod tests {
    use argon2::password_hash::{PasswordHasher, PasswordVerifier};

    use super::*;

    #[test]
    fn it_agrees_with_the_library() {
        let cost = Params::new(64, 2, 2, None).unwrap();
        let theirs = Argon2::from(cost.clone()).hash_password_with_salt(b"right", b"sixteen-byte-salt").unwrap();
        assert_eq!(Argon.hash_password_customized(b"right", b"sixteen-byte-salt", None, None, cost).unwrap(), theirs);
        assert!(Argon.verify_password(b"right", &theirs).is_ok());
        assert!(Argon.verify_password(b"wrong", &theirs).is_err());
    }
}
