//! The wiring of a k-ary fat tree, and the routes through it.

/// A node, by its layer and its number in that layer. LPs are numbered in this order.
#[derive(Clone, Copy, Debug)]
enum Place {
    Host(usize),
    Edge(usize),
    Aggregation(usize),
    Core(usize),
}

#[derive(Debug)]
pub struct Topology {
    /// Half of a switch's ports. Below the core, the lower half go down and the upper half up.
    half: usize,
    hosts: usize,
    /// The number of edge switches, which is also that of aggregation switches.
    edges: usize,
}

impl Topology {
    pub fn new(k: usize) -> Self {
        let half = k / 2;
        Self { half, hosts: k * half * half, edges: k * half }
    }

    /// The hosts are the LPs below this number.
    pub fn hosts(&self) -> usize {
        self.hosts
    }

    pub fn lps(&self) -> usize {
        self.hosts + 2 * self.edges + self.half * self.half
    }

    fn place(&self, lp: usize) -> Place {
        match lp {
            n if n < self.hosts => Place::Host(n),
            n if n < self.hosts + self.edges => Place::Edge(n - self.hosts),
            n if n < self.hosts + 2 * self.edges => Place::Aggregation(n - self.hosts - self.edges),
            n => Place::Core(n - self.hosts - 2 * self.edges),
        }
    }

    pub fn name(&self, lp: usize) -> String {
        match self.place(lp) {
            Place::Host(n) => format!("host {n}"),
            Place::Edge(n) => format!("edge switch {n}"),
            Place::Aggregation(n) => format!("aggregation switch {n}"),
            Place::Core(n) => format!("core switch {n}"),
        }
    }

    fn lp(&self, place: Place) -> usize {
        match place {
            Place::Host(n) => n,
            Place::Edge(n) => self.hosts + n,
            Place::Aggregation(n) => self.hosts + self.edges + n,
            Place::Core(n) => self.hosts + 2 * self.edges + n,
        }
    }

    /// The LP at the far end of a port.
    pub fn peer(&self, lp: usize, port: usize) -> usize {
        let half = self.half;
        self.lp(match self.place(lp) {
            Place::Host(n) => Place::Edge(n / half),
            Place::Edge(n) if port < half => Place::Host(n * half + port),
            Place::Edge(n) => Place::Aggregation(n / half * half + port - half),
            Place::Aggregation(n) if port < half => Place::Edge(n / half * half + port),
            Place::Aggregation(n) => Place::Core(n % half * half + port - half),
            Place::Core(n) => Place::Aggregation(port * half + n / half),
        })
    }

    /// The port by which the switch `lp` sends a packet on.
    #[inline]
    pub fn route(&self, lp: usize, src: u32, dst: u32, flow: u32) -> usize {
        let (half, goal) = (self.half, dst as usize);
        match self.place(lp) {
            Place::Edge(n) if goal / half == n => goal % half,
            Place::Aggregation(n) if goal / (half * half) == n / half => goal / half % half,
            Place::Core(_) => goal / (half * half),
            _ => half + ecmp_hash(lp, src, dst, flow) % half,
        }
    }
}

/// The same for all of a flow's packets, so they stay in order. The switch is mixed in so that
/// the two layers choose independently.
fn ecmp_hash(lp: usize, src: u32, dst: u32, flow: u32) -> usize {
    let mut bits = u64::from(src) << 48 ^ u64::from(dst) << 32 ^ u64::from(flow);
    bits = (bits ^ (lp as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    bits = (bits ^ bits >> 31).wrapping_mul(0x94d0_49bb_1331_11eb);
    (bits >> 33) as usize
}
