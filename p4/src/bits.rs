//! Between the bits of a packet and limbs: the 64-bit words of a number, the lowest first.

/// How many limbs hold so many bits. Even no bits take one.
pub(crate) fn limbs(bits: usize) -> usize {
    bits.div_ceil(64).max(1)
}

/// Clears what lies above `bits`.
pub(crate) fn truncate(limbs: &mut [u64], bits: usize) {
    if let Some((partial, above)) = limbs.get_mut(bits / 64..).and_then(<[u64]>::split_first_mut) {
        *partial &= (1 << (bits % 64)) - 1;
        above.fill(0);
    }
}

/// The 1 to 64 bits at bit `at`. Past the end of `bytes` they are zero.
pub(crate) fn read(bytes: &[u8], at: usize, bits: usize) -> u64 {
    let rest = bytes.get(at / 8..).unwrap_or_default();
    let window = rest.first_chunk().copied().unwrap_or_else(|| {
        let mut padded = [0; 16];
        padded[..rest.len()].copy_from_slice(rest);
        padded
    });
    (u128::from_be_bytes(window) << (at % 8) >> (128 - bits)) as u64
}

/// Fills `limbs` with the `bits` at bit `at`, which `bytes` must hold.
pub(crate) fn read_limbs(bytes: &[u8], at: usize, bits: usize, limbs: &mut [u64]) {
    let (whole, rest) = limbs.split_at_mut(bits / 64);
    let end = at + bits;
    if end.is_multiple_of(8) {
        let chunks = bytes[..end / 8].as_rchunks().1.iter().rev();
        whole.iter_mut().zip(chunks).for_each(|(limb, chunk)| *limb = u64::from_be_bytes(*chunk));
    } else {
        whole.iter_mut().zip(1..).for_each(|(limb, n)| *limb = read(bytes, end - 64 * n, 64));
    }
    rest.fill(0);
    if !bits.is_multiple_of(64) {
        rest[0] = read(bytes, at, bits % 64);
    }
}

/// Appends bits to bytes.
pub(crate) struct Writer<'a> {
    bytes: &'a mut Vec<u8>,
    /// Its lowest `held` bits, fewer than 64, are not yet written.
    pending: u128,
    held: usize,
}

impl Writer<'_> {
    pub(crate) fn new(bytes: &mut Vec<u8>) -> Writer<'_> {
        Writer { bytes, pending: 0, held: 0 }
    }

    fn put(&mut self, value: u64, bits: usize) {
        self.pending = self.pending << bits | u128::from(value);
        self.held += bits;
        if self.held >= 64 {
            self.held -= 64;
            self.bytes.extend_from_slice(&((self.pending >> self.held) as u64).to_be_bytes());
        }
    }

    /// `limbs` must be zero above `bits`.
    pub(crate) fn put_limbs(&mut self, limbs: &[u64], bits: usize) {
        let (whole, rest) = limbs.split_at(bits / 64);
        if !bits.is_multiple_of(64) {
            self.put(rest[0], bits % 64);
        }
        whole.iter().rev().for_each(|limb| self.put(*limb, 64));
    }

    /// Pads the last byte with zeros.
    pub(crate) fn finish(self) {
        let last = (self.pending << (64 - self.held)) as u64;
        self.bytes.extend_from_slice(&last.to_be_bytes()[..self.held.div_ceil(8)]);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fields_of_any_width_come_back_as_they_were_read() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let bytes = Vec::from_iter((0..rng.usize(..60)).map(|_| rng.u8(..)));
            let (mut written, mut at) = (Vec::new(), 0);
            let mut writer = Writer::new(&mut written);
            while at < bytes.len() * 8 {
                let bits = rng.usize(..=(bytes.len() * 8 - at).min(200));
                let mut field = vec![u64::MAX; limbs(bits) + 1];
                read_limbs(&bytes, at, bits, &mut field);
                writer.put_limbs(&field, bits);
                at += bits;
            }
            writer.finish();
            assert_eq!(written, bytes);
        }
        assert_eq!(read(&[0x12, 0x34, 0x56], 4, 12), 0x234);
    }
}
