//! A timeshared computer: terminals, a CPU, a disk and a tape. Time is in seconds.

use serde::{Deserialize, Serialize};
use tickwarp::cli::Program;
use tickwarp::{Context, Error, Model, Preemptible, Rng, States};

use super::common::{exponential, fold, ratio, two_second_end};
use super::limits;
use super::station::Station;

// The LPs. The terminals share the CPU's.
const CPU: usize = 0;
const DISK: usize = 1;
const TAPE: usize = 2;

const SERVICE_SECONDS: [f64; 3] = [0.1, 0.1, 1.0];
/// Where a job goes from the CPU. Otherwise it is answered.
const TO_DISK: f64 = 0.72;
const TO_TAPE: f64 = 0.08;

/// A timeshared computer with terminals, a CPU, a disk and a tape; time in seconds
#[derive(Clone, Debug, clap::Args)]
pub struct Params {
    /// Number of terminals
    #[arg(long, value_name = "N", default_value_t = 15)]
    terminals: usize,
    /// Mean time that a user thinks between jobs
    #[arg(long, value_name = "SECONDS", default_value_t = 10.0)]
    think: f64,
    /// Busy work for each event, in µs
    #[arg(long, value_name = "US", default_value_t = 10.0)]
    grain_us: f64,
}

/// The timeshared computer model.
#[derive(Debug)]
pub struct Timeshared {
    params: Params,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Event {
    /// A user stops thinking.
    Submit,
    /// A job that was submitted at this time reaches a device.
    Arrive(f64),
    /// A service ends, and the job moves to another device.
    Done,
    /// A service ends, and with it the job.
    Answer,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Device {
    history: u64,
    /// Each job is the time at which it was submitted.
    station: Station<f64>,
    thinking: u64,
    answered: u64,
    response_sum: f64,
}

impl Timeshared {
    fn think(&self, device: &mut Device, cx: &mut Context<Self>) {
        device.thinking += 1;
        let delay = exponential(cx.rng(), self.params.think);
        cx.send(CPU, delay, Event::Submit);
    }

    /// The next device hears of the job now, so the service time is the lookahead.
    fn serve(submitted: f64, cx: &mut Context<Self>) {
        let lp = cx.lp();
        let service = exponential(cx.rng(), SERVICE_SECONDS[lp]);
        let next = match cx.rng().random::<f64>() {
            _ if lp != CPU => CPU,
            draw if draw < TO_DISK => DISK,
            draw if draw < TO_DISK + TO_TAPE => TAPE,
            _ => return cx.send(lp, service, Event::Answer),
        };
        cx.send(lp, service, Event::Done);
        cx.send(next, service, Event::Arrive(submitted));
    }
}

impl Model for Timeshared {
    type State = Device;
    type Event = Event;

    // SAFETY: the handler computes, calls its context, and allocates only for a queue in the state.
    const PREEMPTIBLE: Preemptible<Self> = unsafe { Preemptible::anywhere() };

    fn lps(&self) -> usize {
        SERVICE_SECONDS.len()
    }

    fn init(&self, cx: &mut Context<Self>) -> Device {
        let mut device = Device::default();
        if cx.lp() == CPU {
            (0..self.params.terminals).for_each(|_| self.think(&mut device, cx));
        }
        device
    }

    fn handle(&self, device: &mut Device, event: &Event, cx: &mut Context<Self>) {
        let now = cx.now();
        if self.params.grain_us > 0.0 {
            cx.busy(self.params.grain_us);
        }
        let (code, starting) = match *event {
            Event::Submit => {
                device.thinking -= 1;
                (0, device.station.arrive(now, now))
            }
            Event::Arrive(submitted) => (submitted.to_bits(), device.station.arrive(now, submitted)),
            Event::Done => (1, device.station.depart(now).1),
            Event::Answer => {
                let (submitted, next) = device.station.depart(now);
                device.answered += 1;
                device.response_sum += now - submitted;
                self.think(device, cx);
                (2, next)
            }
        };
        device.history = fold(fold(device.history, now.to_bits()), code);
        if let Some(submitted) = starting {
            Self::serve(submitted, cx);
        }
    }
}

#[derive(Serialize)]
struct Results {
    completed: u64,
    thinking: u64,
    in_system: u64,
    throughput: f64,
    mean_response_seconds: f64,
    cpu_utilization: f64,
    disk_utilization: f64,
    tape_utilization: f64,
}

impl Program for Timeshared {
    const NAME: &'static str = "timeshared";
    type Params = Params;

    fn from_params(params: &Params) -> Result<Self, Error> {
        limits::within("terminals", params.terminals, 1..=1 << 20)?;
        limits::within("think", params.think, 0.0..=1e6)?;
        limits::micros("grain-us", params.grain_us)?;
        Ok(Self { params: params.clone() })
    }

    fn default_end(&self) -> f64 {
        // A job is 18 events. It needs 1.26 s of service, and the CPU can finish two a second.
        let jobs = (self.params.terminals as f64 / (self.params.think + 1.26)).min(2.0);
        two_second_end(18.0 * jobs * (0.1 + self.params.grain_us))
    }

    fn reduce(_: &Self, devices: &States<Device>) -> impl Serialize {
        let now = devices.time();
        let all = devices.fold(Vec::new(), |device| vec![device.clone()], |all, own| [all, own].concat());
        let cpu = &all[CPU];
        Results {
            completed: cpu.answered,
            thinking: cpu.thinking,
            in_system: devices.total(|device| device.station.present()),
            throughput: ratio(cpu.answered as f64, now),
            mean_response_seconds: ratio(cpu.response_sum, cpu.answered as f64),
            cpu_utilization: cpu.station.utilization(now),
            disk_utilization: all[DISK].station.utilization(now),
            tape_utilization: all[TAPE].station.utilization(now),
        }
    }
}
