//! The algorithms of hashes and checksums.

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Algorithm {
    Crc(Crc),
    Csum16,
    Xor16,
    Identity,
}

/// The `crc` crate wants its parameters at compile time, and entries may change these.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Crc {
    pub(crate) bits: u32,
    pub(crate) polynomial: u64,
    pub(crate) initial: u64,
    pub(crate) final_xor: u64,
    pub(crate) reflect_data: bool,
    pub(crate) reflect_result: bool,
}

impl Algorithm {
    pub(crate) fn named(name: &str) -> Option<Algorithm> {
        let crc = |bits, polynomial, initial, final_xor, reflect| {
            let (reflect_data, reflect_result) = (reflect, reflect);
            Algorithm::Crc(Crc {
                bits,
                polynomial,
                initial,
                final_xor,
                reflect_data,
                reflect_result,
            })
        };
        Some(match name {
            "crc16" | "crc16_custom" => crc(16, 0x8005, 0, 0, true),
            "crc32" | "crc32_custom" => crc(32, 0x04c1_1db7, 0xffff_ffff, 0xffff_ffff, true),
            "crcCCITT" => crc(16, 0x1021, 0xffff, 0, false),
            "csum16" | "cksum16" => Algorithm::Csum16,
            "xor16" => Algorithm::Xor16,
            "identity" => Algorithm::Identity,
            _ => return None,
        })
    }

    pub(crate) fn of(&self, bytes: &[u8]) -> u64 {
        let halves =
            bytes.chunks(2).map(|it| u64::from(it[0]) << 8 | u64::from(*it.get(1).unwrap_or(&0)));
        match self {
            Algorithm::Crc(crc) => crc.of(bytes),
            Algorithm::Csum16 => {
                !(0..4).fold(halves.sum(), |sum: u64, _| (sum & 0xffff) + (sum >> 16)) & 0xffff
            }
            Algorithm::Xor16 => halves.fold(0, |all, half| all ^ half),
            Algorithm::Identity => {
                bytes.iter().take(8).fold(0, |all, byte| all << 8 | u64::from(*byte))
            }
        }
    }
}

impl Crc {
    fn of(&self, bytes: &[u8]) -> u64 {
        let spare = 64 - self.bits;
        let remainder = bytes.iter().fold(self.initial << spare, |remainder, byte| {
            let byte = if self.reflect_data { byte.reverse_bits() } else { *byte };
            (0..8).fold(remainder ^ u64::from(byte) << 56, |remainder, _| {
                (remainder << 1) ^ ((remainder >> 63) * (self.polynomial << spare))
            })
        });
        let result =
            if self.reflect_result { remainder.reverse_bits() } else { remainder >> spare };
        result ^ self.final_xor
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_gives_its_check_value() {
        let names = ["crc16", "crc32", "crcCCITT", "csum16", "xor16", "identity"];
        let values = names.map(|name| Algorithm::named(name).unwrap().of(b"123456789"));
        assert_eq!(values, [0xbb3d, 0xcbf4_3926, 0x29b1, 0xf62a, 0x3908, 0x3132_3334_3536_3738]);
    }
}
