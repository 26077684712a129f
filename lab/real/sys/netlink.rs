//! Links, addresses, routes and filters of one network namespace, through rtnetlink.

use std::io;
use std::net::Ipv4Addr;
use std::os::fd::{AsRawFd, OwnedFd};

use futures_util::{StreamExt, TryStreamExt};
use nix::sys::socket::{AddressFamily, SockFlag, SockType, socket};
use rtnetlink::packet_core::{
    NLM_F_ACK, NLM_F_CREATE, NLM_F_REQUEST, NetlinkMessage, NetlinkPayload,
};
use rtnetlink::packet_route::RouteNetlinkMessage;
use rtnetlink::packet_route::link::{InfoData, InfoKind, InfoVeth, LinkAttribute, LinkFlags};
use rtnetlink::packet_route::nsid::{NsidAttribute, NsidMessage};
use rtnetlink::packet_route::route::{RouteMessage, RouteScope};
use rtnetlink::packet_route::tc::{TcAttribute, TcHandle, TcMessage};
use rtnetlink::{Handle, LinkMessageBuilder, LinkUnspec, LinkVeth, RouteMessageBuilder};
use tokio::runtime::Builder;

use super::namespace::Netns;
use super::offload;

/// One end of a veth pair.
pub(crate) struct End<'a> {
    pub(crate) namespace: &'a Netns,
    pub(crate) name: String,
    /// Must differ from the other end's, or the kernel takes a second to notice the carrier.
    pub(crate) index: u32,
    pub(crate) mac: [u8; 6],
}

impl End<'_> {
    fn describe<T>(&self, link: LinkMessageBuilder<T>, mtu: usize) -> LinkMessageBuilder<T> {
        let link =
            link.name(self.name.clone()).index(self.index).address(self.mac.into()).mtu(mtu as u32);
        link.setns_by_fd(self.namespace.0.as_raw_fd())
            .append_extra_attribute(LinkAttribute::NumTxQueues(1))
            .append_extra_attribute(LinkAttribute::NumRxQueues(1))
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Route {
    pub(crate) prefix: (Ipv4Addr, u8),
    /// Of two routes to one prefix, the one with the lower metric is used.
    pub(crate) metric: u32,
    pub(crate) interface: u32,
    pub(crate) gateway: Option<Ipv4Addr>,
}

impl Route {
    fn message(&self) -> RouteMessage {
        let route =
            RouteMessageBuilder::<Ipv4Addr>::new().destination_prefix(self.prefix.0, self.prefix.1);
        let route = route.priority(self.metric).output_interface(self.interface);
        match self.gateway {
            Some(gateway) => route.gateway(gateway).onlink().build(),
            None => route.scope(RouteScope::Link).build(),
        }
    }
}

/// Runs netlink requests, and closes their sockets. Every process that starts later would have
/// to copy and close each one that stayed open.
pub(crate) fn configure<T>(work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    Builder::new_current_thread().enable_io().build()?.block_on(work)
}

fn cause(error: rtnetlink::Error) -> io::Error {
    match error {
        rtnetlink::Error::NetlinkError(message) => message.to_io(),
        other => io::Error::other(other),
    }
}

pub(crate) struct Netlink {
    handle: Handle,
    any_socket: OwnedFd,
}

impl Netlink {
    /// It needs a tokio runtime on this thread.
    pub(crate) fn open(namespace: &Netns) -> io::Result<Netlink> {
        let ((connection, handle, _), any_socket) = namespace.enter(|| {
            let flags = SockFlag::SOCK_CLOEXEC;
            let socket = socket(AddressFamily::Inet, SockType::Datagram, flags, None)?;
            Ok((rtnetlink::new_connection()?, socket))
        })?;
        tokio::spawn(connection);
        Ok(Netlink { handle, any_socket })
    }

    pub(crate) async fn set_up(&self, index: u32) -> io::Result<()> {
        self.handle
            .link()
            .set(LinkUnspec::new_with_index(index).up().build())
            .execute()
            .await
            .map_err(cause)
    }

    pub(crate) async fn bring_up_loopback(&self) -> io::Result<()> {
        self.set_up(1).await
    }

    pub(crate) async fn add_veth(&self, [near, far]: &[End<'_>; 2], mtu: usize) -> io::Result<()> {
        let peer = InfoData::Veth(InfoVeth::Peer(
            far.describe(LinkMessageBuilder::<LinkUnspec>::new(), mtu).build(),
        ));
        let link =
            LinkMessageBuilder::<LinkVeth>::new_with_info_kind(InfoKind::Veth).set_info_data(peer);
        self.handle.link().add(near.describe(link, mtu).build()).execute().await.map_err(cause)
    }

    pub(crate) async fn bring_up(&self, end: &End<'_>) -> io::Result<()> {
        self.turn_offloads_off(end)?;
        self.set_up(end.index).await
    }

    pub(crate) fn turn_offloads_off(&self, end: &End<'_>) -> io::Result<()> {
        offload::turn_off(&self.any_socket, &end.name)
    }

    pub(crate) async fn take_down(&self, index: u32) -> io::Result<()> {
        self.handle
            .link()
            .set(LinkUnspec::new_with_index(index).down().build())
            .execute()
            .await
            .map_err(cause)
    }

    /// Gives another namespace an id in this one, which makes its events audible here.
    pub(crate) async fn adopt(&self, other: &Netns) -> io::Result<()> {
        let mut id = NsidMessage::default();
        id.attributes = vec![NsidAttribute::Fd(other.0.as_raw_fd() as u32), NsidAttribute::Id(-1)];
        match self.request(RouteNetlinkMessage::NewNsId(id), 0).await {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
            other => other,
        }
    }

    /// Waits until the kernel has seen the carrier. Until then the interface drops what is sent.
    pub(crate) async fn await_carrier(&self, index: u32) -> io::Result<()> {
        for _ in 0..100_000 {
            let link = self
                .handle
                .link()
                .get()
                .match_index(index)
                .execute()
                .try_next()
                .await
                .map_err(cause)?;
            if link.is_some_and(|link| link.header.flags.contains(LinkFlags::Running)) {
                return Ok(());
            }
            std::thread::yield_now();
        }
        Err(io::ErrorKind::TimedOut.into())
    }

    pub(crate) async fn add_address(&self, index: u32, address: Ipv4Addr) -> io::Result<()> {
        self.handle
            .address()
            .add(index, address.into(), 32)
            .replace()
            .execute()
            .await
            .map_err(cause)
    }

    pub(crate) async fn set_route(&self, route: &Route) -> io::Result<()> {
        self.handle.route().add(route.message()).replace().execute().await.map_err(cause)
    }

    pub(crate) async fn delete_route(&self, route: &Route) -> io::Result<()> {
        self.handle.route().del(route.message()).execute().await.map_err(cause)
    }

    /// A permanent entry, so that nobody sends ARP.
    pub(crate) async fn add_neighbour(
        &self,
        index: u32,
        address: Ipv4Addr,
        mac: [u8; 6],
    ) -> io::Result<()> {
        self.handle
            .neighbours()
            .add(index, address.into())
            .link_local_address(&mac)
            .replace()
            .execute()
            .await
            .map_err(cause)
    }

    async fn request(&self, message: RouteNetlinkMessage, flags: u16) -> io::Result<()> {
        let mut request = NetlinkMessage::from(message);
        request.header.flags = NLM_F_REQUEST | NLM_F_ACK | flags;
        let mut answers = self.handle.clone().request(request).map_err(cause)?;
        while let Some(answer) = answers.next().await {
            if let NetlinkPayload::Error(error) = answer.payload
                && error.code.is_some()
            {
                return Err(error.to_io());
            }
        }
        Ok(())
    }

    /// Gives the interface a place for filters, which costs nothing while it is empty.
    pub(crate) async fn add_clsact(&self, index: u32) -> io::Result<()> {
        let mut qdisc = TcMessage::with_index(index as i32);
        qdisc.header.parent = TcHandle::CLSACT;
        qdisc.header.handle = TcHandle { major: 0xffff, minor: 0 };
        qdisc.attributes.push(TcAttribute::Kind("clsact".into()));
        self.request(RouteNetlinkMessage::NewQueueDiscipline(qdisc), NLM_F_CREATE).await
    }

    /// Sends all that would leave by the interface `index` out of `instead`.
    pub(crate) async fn divert(&self, index: u32, instead: u32) -> io::Result<()> {
        let filter = self.handle.traffic_filter(index as i32).add().egress().priority(1);
        let filter =
            filter.protocol((libc::ETH_P_ALL as u16).to_be()).redirect(instead).map_err(cause)?;
        filter.execute().await.map_err(cause)
    }

    pub(crate) async fn undivert(&self, index: u32) -> io::Result<()> {
        let mut filters = TcMessage::with_index(index as i32);
        filters.header.parent = TcHandle { major: 0xffff, minor: TcHandle::MIN_EGRESS };
        self.request(RouteNetlinkMessage::DelTrafficFilter(filters), 0).await
    }
}
