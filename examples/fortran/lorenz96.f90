! Lorenz-96 as a program:  lorenz96 INPUT OUTPUT SECONDS FORCING
program lorenz96
  use netcdf
  implicit none
  integer, parameter :: step_seconds = 21600
  real(8), parameter :: dt = 0.05d0
  character(4096) :: input, output, word
  integer :: seconds, file, axis, variable, n, step
  real(8) :: forcing
  real(8), allocatable :: x(:), k1(:), k2(:), k3(:), k4(:)

  call get_command_argument(1, input)
  call get_command_argument(2, output)
  call get_command_argument(3, word)
  read (word, *) seconds
  call get_command_argument(4, word)
  read (word, *) forcing

  call check(nf90_open(trim(input), nf90_nowrite, file))
  call check(nf90_inq_dimid(file, "x", axis))
  call check(nf90_inquire_dimension(file, axis, len=n))
  allocate (x(n))
  call check(nf90_inq_varid(file, "state", variable))
  call check(nf90_get_var(file, variable, x))
  call check(nf90_close(file))

  do step = 1, seconds/step_seconds
    k1 = slope(x)
    k2 = slope(x + dt/2*k1)
    k3 = slope(x + dt/2*k2)
    k4 = slope(x + dt*k3)
    x = x + dt/6*(k1 + 2*k2 + 2*k3 + k4)
  end do

  call check(nf90_create(trim(output), nf90_clobber, file))
  call check(nf90_def_dim(file, "x", n, axis))
  call check(nf90_def_var(file, "state", nf90_double, [axis], variable))
  call check(nf90_enddef(file))
  call check(nf90_put_var(file, variable, x))
  call check(nf90_close(file))

contains

  function slope(y)
    real(8), intent(in) :: y(:)
    real(8) :: slope(size(y))
    slope = cshift(y, -1)*(cshift(y, 1) - cshift(y, -2)) - y + forcing
  end function

  subroutine check(status)
    integer, intent(in) :: status
    if (status /= nf90_noerr) error stop trim(nf90_strerror(status))
  end subroutine

end program
