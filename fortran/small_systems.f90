!> Gaussian elimination for the indefinite 2m-by-2m systems of the compact form.
module small_systems
  use tiling, only: wp, ip
  implicit none (type, external)
  private
  public :: factor_lu, solve_lu

contains

  !> P A = L U in place, with partial pivoting and the reciprocals on the diagonal of U.
  pure subroutine factor_lu(matrix, pivots, regular)
    real(wp), contiguous, intent(inout) :: matrix(:, :)
    integer(ip), contiguous, intent(out) :: pivots(:)
    logical, intent(out) :: regular
    real(wp) :: pivot, swapped
    integer(ip) :: order, i, j, k

    order = size(pivots, kind=ip)
    regular = .true.
    do k = 1, order
      pivots(k) = k - 1 + maxloc(abs(matrix(k:, k)), dim=1, kind=ip)
      pivot = matrix(pivots(k), k)
      regular = abs(pivot) > tiny(pivot) .and. abs(pivot) <= huge(pivot)
      if (.not. regular) return
      matrix(pivots(k), k) = matrix(k, k)
      matrix(k, k) = 1 / pivot
      matrix(k + 1:, k) = matrix(k + 1:, k) * (1 / pivot)
      do j = k + 1, order
        swapped = matrix(pivots(k), j)
        matrix(pivots(k), j) = matrix(k, j)
        matrix(k, j) = swapped
        if (abs(swapped) <= 0) cycle  ! half of the leading block's row is zero
        !$omp simd
        do i = k + 1, order
          matrix(i, j) = matrix(i, j) - swapped * matrix(i, k)
        end do
      end do
    end do
  end subroutine factor_lu

  pure subroutine solve_lu(matrix, pivots, vector)
    real(wp), contiguous, intent(in) :: matrix(:, :)
    integer(ip), contiguous, intent(in) :: pivots(:)
    real(wp), contiguous, intent(inout) :: vector(:)
    real(wp) :: entry
    integer(ip) :: k

    do k = 1, size(pivots, kind=ip)
      entry = vector(pivots(k))
      vector(pivots(k)) = vector(k)
      vector(k) = entry
      vector(k + 1:) = vector(k + 1:) - entry * matrix(k + 1:, k)
    end do
    do k = size(pivots, kind=ip), 1, -1
      entry = vector(k) * matrix(k, k)
      vector(k) = entry
      vector(:k - 1) = vector(:k - 1) - entry * matrix(:k - 1, k)
    end do
  end subroutine solve_lu

end module small_systems
